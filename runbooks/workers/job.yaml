# Not run by the tests.
# N workers for a copy that `rcdml bulk-copy` or `rcdml run` is running somewhere. Each ends when the copy is done.
#
#   kubectl create secret generic rcdml --from-env-file=urls.env    # RCDML_SOURCE=… and RCDML_TARGET=…
#   kubectl apply --filename job.yaml
#   kubectl patch job rcdml-workers --patch '{"spec":{"parallelism":16}}'
apiVersion: batch/v1
kind: Job
metadata:
  name: rcdml-workers
spec:
  # Each pod holds one connection more than its --jobs to each server.
  parallelism: 8
  # A pod that is evicted or killed loses only the tasks in hand, so it may be started again many times.
  backoffLimit: 50
  ttlSecondsAfterFinished: 86400
  template:
    spec:
      restartPolicy: OnFailure
      securityContext:
        runAsUser: 1000
        # The extract's files can be read by their owner and their group.
        fsGroup: 1000
      containers:
        - name: worker
          # Built from the Dockerfile beside this file, and pushed to where the cluster can pull it.
          image: rcdml
          args: [worker, --jobs, "2"]
          envFrom:
            - secretRef: { name: rcdml }
          resources:
            requests: { cpu: "1", memory: 300Mi }
          # Only with an extract, at the path that the plan gives it.
          # volumeMounts:
          #   - { name: extract, mountPath: /mnt/shared }
      # volumes:
      #   - name: extract
      #     persistentVolumeClaim: { claimName: rcdml-extract } # ReadWriteMany
