apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
sortOptions: {order: fifo}
resources: [postgres.yaml, endpoint.yaml, app.yaml]
configMapGenerator:
  - {name: shop-schema, files: [schema.sql]}
  - {name: shop-metadata, files: [metadata.yaml]}
# With a steady name, a change of the metadata reaches the running sidecars.
generatorOptions: {disableNameSuffixHash: true}
