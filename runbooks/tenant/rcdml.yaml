source: ${SOURCE_URL}
target: ${TARGET_URL}
tenant:
  table: shop
  keys: [42]
  columns: { visit: shop_id }
  shared: [country]
rollback: true
switch:
  # Here the router's table is a file for each shop.
  command: echo "$RCDML_HOST:$RCDML_PORT/$RCDML_DATABASE" > "route-$RCDML_TENANT"
