# Your image, built on deploy/Dockerfile, and what `mnemo` loads from it, as in app.py:application.
image: ""
graph: ""

# A Secret with two keys: `url`, of PostgreSQL, and `tokens.json`.
secret: mnemo
tokensFolder: /etc/mnemo

service:
  replicas: 2
  host: 0.0.0.0
  port: 8000
  # Stage the tools of admitted steps, for the workers.
  dispatch: true

worker:
  replicas: 2
  aliveFile: /tmp/alive
  # Both must be longer than your slowest tool or continuation. One that is cut off is in doubt.
  stuckAfterMinutes: 15
  graceSeconds: 120

# More for both, such as your tools' keys.
env: []

resources:
  requests: {cpu: 100m, memory: 256Mi}
  limits: {cpu: "1", memory: 512Mi}
