# A StatefulSet for its stable names, not for disks: a worker that comes back under its old id
# aborts its predecessor's open transaction at once. `replicas` is left to `kubectl scale` or KEDA.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: swcpd
  labels:
    app.kubernetes.io/name: swcpd
spec:
  serviceName: swcpd
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: swcpd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: swcpd
    spec:
      # A Service named swcpd-… would set SWCPD_* variables, which the worker reads as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: swcpd
      containers:
        - name: worker
          image: swcpd-stream
          args: [run, --config, /etc/swcpd/settings.toml]
          env:
            - name: SWCPD_WORKER_ID
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: SWCPD_KAFKA_SASL_USERNAME_FILE
              value: /run/secrets/kafka/username
            - name: SWCPD_KAFKA_SASL_PASSWORD_FILE
              value: /run/secrets/kafka/password
          ports:
            - name: http
              containerPort: 9464
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # A worker uses about one core at most. See docs/performance.md for memory.
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/swcpd, readOnly: true}
            - {name: credentials, mountPath: /run/secrets/kafka, readOnly: true}
      volumes:
        - name: settings
          configMap:
            name: swcpd-settings
        - name: credentials
          secret:
            secretName: swcpd-kafka
            defaultMode: 0440
