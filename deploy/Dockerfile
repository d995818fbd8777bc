# From the repository's root: docker build -f deploy/Dockerfile -t mnemo-agents .
# Build your own image on this one, with your policy copied into /app.
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY mnemo_agents mnemo_agents
COPY adapters adapters
COPY graphs graphs
COPY prompts prompts
RUN python -m venv /opt/mnemo && /opt/mnemo/bin/pip install --no-cache-dir -c constraints.txt '.[postgres,service]'

FROM python:3.11-slim
COPY --from=build /opt/mnemo /opt/mnemo
ENV PATH=/opt/mnemo/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /app
CMD ["mnemo", "--help"]
