apiVersion: v1
kind: Service
{{ include "graphql-tx.metadata" (dict "root" .) }}
spec:
  selector: {{- include "graphql-tx.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
{{ include "graphql-tx.metadata" (dict "root" . "name" (include "graphql-tx.clusterName" .) "namespace" false) }}
  {{- if .Values.certManager.enabled }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "graphql-tx.name" . }}
  {{- end }}
webhooks:
  - name: inject.graphql-tx.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: {{ .Values.webhook.failurePolicy }}
    reinvocationPolicy: IfNeeded
    timeoutSeconds: 15
    # The chart renders no caBundle, so it renders the same on every run. The operator or cert-manager adds it.
    clientConfig:
      service:
        name: {{ include "graphql-tx.name" . }}
        namespace: {{ quote .Release.Namespace }}
        path: /inject
    rules:
      - {operations: [CREATE], apiGroups: [""], apiVersions: [v1], resources: [pods], scope: Namespaced}
    # Only pods that opt in depend on the operator, and its own pods never do.
    objectSelector:
      matchExpressions:
        - {key: graphql-tx.dev/endpoint, operator: Exists}
        - {key: app.kubernetes.io/name, operator: NotIn, values: [graphql-tx-operator]}
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          {{- if .Values.watchNamespaces }}
          operator: In
          values: {{ toJson .Values.watchNamespaces }}
          {{- else }}
          operator: NotIn
          values: [kube-system]
          {{- end }}
