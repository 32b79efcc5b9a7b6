apiVersion: v1
kind: Namespace
metadata:
  name: poissondet
  labels:
    pod-security.kubernetes.io/enforce: restricted
