apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: swcpd
spec:
  scaleTargetRef:
    kind: StatefulSet
    name: swcpd
  minReplicaCount: 1
  maxReplicaCount: 8 # KEDA also stops at the number of partitions.
  advanced:
    horizontalPodAutoscalerConfig:
      # Each step moves partitions, whose devices must be restored. So take few steps.
      behavior:
        scaleUp:
          stabilizationWindowSeconds: 120
        scaleDown:
          stabilizationWindowSeconds: 1800
          policies:
            - {type: Pods, value: 1, periodSeconds: 600}
  triggers:
    - type: kafka
      authenticationRef:
        name: swcpd-kafka
      metadata: # Keep the cluster, topic and group as in settings.toml.
        bootstrapServers: kafka.example.com:9093
        topic: sensors
        consumerGroup: swcpd
        offsetResetPolicy: earliest
        lagThreshold: "500000" # Records for each worker.
        sasl: scram_sha512
        tls: enable
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: swcpd-kafka
spec:
  secretTargetRef:
    - {parameter: username, name: swcpd-kafka, key: username}
    - {parameter: password, name: swcpd-kafka, key: password}
