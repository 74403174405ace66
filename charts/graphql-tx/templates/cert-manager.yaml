{{- if .Values.certManager.enabled }}
{{- $name := include "graphql-tx.name" . }}
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "graphql-tx.metadata" (dict "root" .) }}
spec:
  secretName: {{ $name }}-tls
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  privateKey: {algorithm: ECDSA}
  issuerRef: {{ .Values.certManager.issuerRef | default (dict "name" (printf "%s-ca" $name)) | toJson }}
{{- if not .Values.certManager.issuerRef }}
---
# A long-lived CA, so that renewing the webhook's certificate does not change the caBundle.
apiVersion: cert-manager.io/v1
kind: Issuer
{{ include "graphql-tx.metadata" (dict "root" . "name" (printf "%s-self-signed" $name)) }}
spec:
  selfSigned: {}
---
apiVersion: cert-manager.io/v1
kind: Certificate
{{ include "graphql-tx.metadata" (dict "root" . "name" (printf "%s-ca" $name)) }}
spec:
  isCA: true
  commonName: graphql-tx webhook CA
  duration: 87600h
  secretName: {{ $name }}-ca
  privateKey: {algorithm: ECDSA, rotationPolicy: Never}
  issuerRef: {name: {{ $name }}-self-signed}
---
apiVersion: cert-manager.io/v1
kind: Issuer
{{ include "graphql-tx.metadata" (dict "root" . "name" (printf "%s-ca" $name)) }}
spec:
  ca: {secretName: {{ $name }}-ca}
{{- end }}
{{- end }}
