# One daemon. docs/containers.md says how to make the Secret and the ConfigMap of peers.
apiVersion: v1
kind: ConfigMap
metadata:
  name: pplpd-config
data:
  pplpd.toml: |
    version = 1
    name = "abc"
    listen = "0.0.0.0:7450"
    state = "/data"
    socket = "/data/pplpd.sock"
    key = "/etc/pplpd/key/pplpd.key"
    certificate = "/etc/pplpd/key/pplpd.crt"
    allow_group_readable_key = true
    peers = "/etc/pplpd/peers"

    [graph]
    path = "/graph/edges.csv"

    [metrics]
    listen = "0.0.0.0:9745"
---
apiVersion: v1
kind: Service
metadata:
  name: pplpd
spec:
  type: LoadBalancer
  selector: {app: pplpd}
  # The metrics have no authentication, so their port is left out.
  ports:
    - {name: peers, port: 7450, targetPort: peers}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pplpd
spec:
  # Without `database`, each further pod would grant every peer its whole budget again.
  replicas: 1
  serviceName: pplpd
  selector:
    matchLabels: {app: pplpd}
  template:
    metadata:
      labels: {app: pplpd}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 7450
        runAsGroup: 7450
        # Root owns a Secret's files, so the daemon reads its key through this group.
        fsGroup: 7450
        # Otherwise every new pod would open the ledger and the jobs to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: pplpd
          image: registry.example/pplpd:latest
          env:
            - {name: PPLPD_CONFIG, value: /etc/pplpd/config}
          ports:
            - {name: peers, containerPort: 7450}
            - {name: metrics, containerPort: 9745}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            # The masks take up to 1 GiB, and a reload holds two graphs.
            limits: {cpu: "2", memory: 3Gi}
          # A large graph takes minutes to load, so this allows ten.
          startupProbe:
            httpGet: {path: /health, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 4
            failureThreshold: 120
          # There is no liveness probe, because a restart mends no cause of a 503.
          readinessProbe:
            httpGet: {path: /health, port: metrics}
            timeoutSeconds: 4
          volumeMounts:
            - {name: config, mountPath: /etc/pplpd/config, readOnly: true}
            - {name: peers, mountPath: /etc/pplpd/peers, readOnly: true}
            - {name: key, mountPath: /etc/pplpd/key, readOnly: true}
            - {name: graph, mountPath: /graph, readOnly: true}
            - {name: state, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: pplpd-config}
        - name: peers
          configMap: {name: pplpd-peers}
        - name: key
          secret: {secretName: pplpd-key, defaultMode: 0440}
        - name: graph
          persistentVolumeClaim: {claimName: pplpd-graph, readOnly: true}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
