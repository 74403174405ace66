# A Job gets the sidecar too, and completes when its own container does.
apiVersion: batch/v1
kind: Job
metadata: {name: restock}
spec:
  template:
    metadata:
      labels: {graphql-tx.dev/endpoint: shop}
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: restock
          image: graphql-tx-shop:local
          args: [restock]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
