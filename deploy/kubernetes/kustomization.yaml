apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: poissondet
resources:
  - namespace.yaml
  - network-policy.yaml
  - settings.yaml
  - scheduler.yaml
  - workers.yaml
  - run.yaml
images:
  - name: poissondet
    newName: poissondet # where you pushed the image
    newTag: 2.0.0
