# One console serves the whole group of workers. It has no login: put a proxy with one before it.
apiVersion: v1
kind: Service
metadata:
  name: swcpd-console
  labels:
    app.kubernetes.io/name: swcpd-console
spec:
  selector:
    app.kubernetes.io/name: swcpd-console
  ports:
    - name: http
      port: 8464
      targetPort: http
---
# Any other pod could read refused records, or name a user. `kubectl port-forward` is not affected.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: swcpd-console
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: swcpd-console
  ingress:
    - from:
        - podSelector: # The proxy.
            matchLabels: {swcpd-console-client: "true"}
        - namespaceSelector: # Prometheus.
            matchLabels: {kubernetes.io/metadata.name: monitoring}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: swcpd-console
  labels:
    app.kubernetes.io/name: swcpd-console
spec:
  serviceName: swcpd-console
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: swcpd-console
  template:
    metadata:
      labels:
        app.kubernetes.io/name: swcpd-console
    spec:
      # The Service's name would set SWCPD_* variables, which the console reads as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: console
          image: swcpd-stream
          args: [console, --config, /etc/swcpd/settings.toml]
          env:
            - name: SWCPD_HTTP_PORT
              value: "8464"
            - name: SWCPD_DATABASE
              value: /var/lib/swcpd/console.db
            - name: SWCPD_KAFKA_SASL_USERNAME_FILE
              value: /run/secrets/kafka/username
            - name: SWCPD_KAFKA_SASL_PASSWORD_FILE
              value: /run/secrets/kafka/password
          ports:
            - name: http
              containerPort: 8464
          # All three ask /healthz: a console that has lost Kafka must stay in reach to say so.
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
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/swcpd, readOnly: true}
            - {name: credentials, mountPath: /run/secrets/kafka, readOnly: true}
            - {name: database, mountPath: /var/lib/swcpd}
            - {name: scratch, mountPath: /tmp} # For SQLite's large sorts.
      volumes:
        - name: settings
          configMap:
            name: swcpd-settings
        - name: credentials
          secret:
            secretName: swcpd-kafka
            defaultMode: 0440
        - name: scratch
          emptyDir: {}
  # Without the file, the console would know only what the topics still hold.
  volumeClaimTemplates:
    - metadata:
        name: database
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
