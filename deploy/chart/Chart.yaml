apiVersion: v2
name: mnemo
description: The gate's HTTP service and its workers, on your PostgreSQL
version: 0.2.0
kubeVersion: ">=1.30.0-0"
