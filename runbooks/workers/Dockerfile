# Not run by the tests.
# An image for `rcdml worker`, and for every other command. Build it in the root of a clone:
#
#   docker build --file runbooks/workers/Dockerfile --tag rcdml .
FROM node:20-bookworm-slim AS build
WORKDIR /rcdml
COPY package.json package-lock.json tsconfig.json ./
COPY bin bin
COPY src src
RUN npm ci && npm pack --pack-destination /tmp

FROM node:20-bookworm-slim
# pg_dump reads no server newer than itself, and Debian's is version 15. So it comes from PostgreSQL's own repository.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates postgresql-common \
 && /usr/share/postgresql-common/pgdg/apt.postgresql.org.sh -y \
 && apt-get install --yes --no-install-recommends postgresql-client-18 \
 && rm -rf /var/lib/apt/lists/* \
 && pg_dump --version | grep --fixed-strings '(PostgreSQL) 18.'
COPY --from=build /tmp/rcdml-*.tgz /tmp/
RUN npm install --global /tmp/rcdml-*.tgz && rm /tmp/rcdml-*.tgz
USER node
ENTRYPOINT ["rcdml"]
CMD ["worker"]
