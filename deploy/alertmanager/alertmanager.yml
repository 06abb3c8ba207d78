# Routes the alerts of the console and of Prometheus: critical ones to on-call, others to chat.
# A receiver sends nothing until it has an integration. For Slack, save the URL of an incoming
# webhook as slack-url beside this file, and remove the "# " from the block below.
route:
  receiver: chat
  group_by: [alertname]
  routes:
    - matchers: ['alertname=~"Swcpd(Incident|FleetIncident|Silent|NoWorker)"']
      # The console has grouped common causes already, so each is a message with a link of its own.
      group_by: [alertname, device, feature, group, incident, topic, swcpd_output]
      group_wait: 1s
      group_interval: 1m
      repeat_interval: 12h
      routes:
        - matchers: ['severity="critical"']
          receiver: on-call
    - matchers: ['severity="critical"']
      receiver: on-call

receivers:
  - name: on-call
    # slack_configs: &slack
    #   - api_url_file: /etc/alertmanager/slack-url
    #     send_resolved: true
    #     # Names come from devices, so none may become a mention or a link.
    #     title: '{{ or .CommonLabels.device .CommonLabels.alertname | reReplaceAll "<" "&lt;" }}: {{ .Status }}'
    #     title_link: '{{ .CommonAnnotations.url }}'
    #     text: '{{ range .Alerts }}*{{ or .Annotations.ending .Labels.severity }}*: {{ .Annotations.summary | reReplaceAll "<" "&lt;" }}{{ "\n" }}{{ end }}'
    #     fallback: '{{ .CommonLabels.alertname }}: {{ .Status }}'
  - name: chat
    # slack_configs: *slack
