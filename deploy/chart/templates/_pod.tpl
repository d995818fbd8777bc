{{- define "mnemo.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "mnemo.container" -}}
image: {{ required "Set image, built on deploy/Dockerfile." .Values.image | quote }}
env:
  - name: MNEMO_DB
    valueFrom:
      secretKeyRef: {name: {{ .Values.secret | quote }}, key: url}
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
resources: {{ toJson .Values.resources }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "mnemo.graph" -}}
{{ required "Set graph, as in app.py:application." .Values.graph | quote }}
{{- end }}
