# A pod that is evicted or fails is started again, and resumes.
apiVersion: batch/v1
kind: Job
metadata:
  name: run
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
      - action: FailJob # done, but some fields failed: see fields.ecsv
        onExitCodes: { operator: In, values: [3] }
  template:
    metadata:
      labels:
        app: run
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: run
          image: poissondet
          command:
            - poissondet
            - run
            - /recipe/survey.toml
            - --output=s3://my-bucket/survey
          envFrom:
            - configMapRef: { name: dask }
            - secretRef: { name: s3 }
          resources:
            requests: { cpu: "1", memory: 4Gi }
            limits: { cpu: "1", memory: 4Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tls, mountPath: /tls, readOnly: true }
            - { name: scratch, mountPath: /tmp }
            - { name: recipe, mountPath: /recipe, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: tls, defaultMode: 288 } # 0440
        - name: scratch
          emptyDir: { sizeLimit: 20Gi }
        - name: recipe
          configMap: { name: recipe }
