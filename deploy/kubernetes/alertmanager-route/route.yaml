# kubectl create secret generic swcpd-slack --from-file=url=slack-url
apiVersion: monitoring.coreos.com/v1alpha1
kind: AlertmanagerConfig
metadata:
  name: swcpd
spec:
  route:
    receiver: slack
    matchers:
      - {name: alertname, matchType: "=~", value: "Swcpd(Incident|FleetIncident|Silent|NoWorker)"}
    # The console has grouped common causes already, so each is a message with a link of its own.
    groupBy: [alertname, device, feature, group, incident, topic, swcpd_output]
    groupWait: 1s
    groupInterval: 1m
    repeatInterval: 12h
  receivers:
    - name: slack
      slackConfigs:
        - apiURL: {name: swcpd-slack, key: url}
          sendResolved: true
          # Names come from devices, so none may become a mention or a link.
          title: '{{ or .CommonLabels.device .CommonLabels.alertname | reReplaceAll "<" "&lt;" }}: {{ .Status }}'
          titleLink: '{{ .CommonAnnotations.url }}'
          text: '{{ range .Alerts }}*{{ or .Annotations.ending .Labels.severity }}*: {{ .Annotations.summary | reReplaceAll "<" "&lt;" }}{{ "\n" }}{{ end }}'
          fallback: '{{ .CommonLabels.alertname }}: {{ .Status }}'
