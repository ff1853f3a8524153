apiVersion: 1
providers:
  - name: bardo
    folder: Bardo
    folderUid: bardo
    type: file
    options:
      path: /etc/grafana/dashboards
