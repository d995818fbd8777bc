{{- $labels := dict "app.kubernetes.io/instance" .Release.Name "app.kubernetes.io/component" "worker" | toJson }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-worker
spec:
  replicas: {{ .Values.worker.replicas }}
  selector:
    matchLabels: {{ $labels }}
  template:
    metadata:
      labels: {{ $labels }}
    spec:
      {{- include "mnemo.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.worker.graceSeconds }}
      containers:
        - name: worker
          {{- include "mnemo.container" . | nindent 10 }}
          command:
            - mnemo
            - worker
            - {{ include "mnemo.graph" . }}
            - {{ printf "--alive=%s" .Values.worker.aliveFile | quote }}
            - --json
          startupProbe:
            exec:
              command: [test, -e, {{ .Values.worker.aliveFile | quote }}]
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            exec:
              command:
                - sh
                - -c
                - find "$0" -mmin "-$1" | grep -q .
                - {{ .Values.worker.aliveFile | quote }}
                - {{ .Values.worker.stuckAfterMinutes | quote }}
            periodSeconds: 60
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
