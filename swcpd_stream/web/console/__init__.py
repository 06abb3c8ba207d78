"""The fleet console: a web app over the output topics, which also pages through Alertmanager."""
