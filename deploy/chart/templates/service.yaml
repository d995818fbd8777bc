{{- $labels := dict "app.kubernetes.io/instance" .Release.Name "app.kubernetes.io/component" "service" | toJson }}
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
spec:
  selector: {{ $labels }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-service
spec:
  replicas: {{ .Values.service.replicas }}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
    spec:
      {{- include "mnemo.pod" . | nindent 6 }}
      # A request may wait 35 seconds for the database.
      terminationGracePeriodSeconds: 45
      containers:
        - name: service
          {{- include "mnemo.container" . | nindent 10 }}
          command:
            - mnemo
            - serve
            - {{ include "mnemo.graph" . }}
            - {{ printf "--host=%s" .Values.service.host | quote }}
            - --port={{ .Values.service.port }}
            - {{ printf "--tokens=%s/tokens.json" .Values.tokensFolder | quote }}
            {{- if .Values.service.dispatch }}
            - --dispatch
            {{- end }}
          ports:
            - {name: http, containerPort: {{ .Values.service.port }}}
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
          # A restart does not mend a database that is down, so this does not ask the store.
          livenessProbe:
            tcpSocket: {port: http}
          lifecycle:
            # New requests stop coming before it stops listening.
            preStop:
              sleep: {seconds: 5}
          volumeMounts:
            - {name: tokens, mountPath: {{ .Values.tokensFolder | quote }}, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tokens
          secret:
            secretName: {{ .Values.secret | quote }}
            items: [{key: tokens.json, path: tokens.json}]
        - {name: tmp, emptyDir: {}}
