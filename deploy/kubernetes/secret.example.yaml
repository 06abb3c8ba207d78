# Not part of the kustomization, so that applying it never overwrites real credentials.
apiVersion: v1
kind: Secret
metadata:
  name: swcpd-kafka
stringData:
  username: swcpd
  password: change-me
