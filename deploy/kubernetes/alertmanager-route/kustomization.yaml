apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [route.yaml]

patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: swcpd-console
      spec:
        template:
          spec:
            containers:
              - name: console
                env:
                  # Name each replica of your Alertmanager, separated by commas.
                  - name: SWCPD_ALERTMANAGER
                    value: http://alertmanager-operated.monitoring.svc:9093
                  - name: POD_NAMESPACE
                    valueFrom:
                      fieldRef:
                        fieldPath: metadata.namespace
                  # The operator gives a route only the alerts that carry its namespace.
                  - name: SWCPD_ALERT_LABEL
                    value: namespace=$(POD_NAMESPACE)
                  # kube-prometheus mutes every "warning" while an alert of the same name and
                  # namespace is critical, though they are of different devices.
                  - name: SWCPD_WARNING_SEVERITY
                    value: minor
