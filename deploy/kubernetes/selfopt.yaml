# One agent for one plant unit. Apply it unchanged in a namespace of its own for each unit, after
# making the ConfigMap and the Secret that docs/deployment.md describes.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: selfopt
  labels: {app.kubernetes.io/name: selfopt}
spec:
  # A single writer: unlike a Deployment, a StatefulSet starts no pod until the old one has gone.
  # Never scale it. A second agent would find the heartbeat taken, and exit.
  replicas: 1
  serviceName: selfopt
  # Or an agent that is waiting for its plant, and so is not ready, would hold up an update.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: selfopt}
  template:
    metadata:
      labels: {app.kubernetes.io/name: selfopt}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: selfopt:0.1.0
          command: [selfopt, run, /etc/selfopt/agent.toml, --log, json]
          ports:
            - {name: monitoring, containerPort: 9464}
          # A large journal is checked at the start.
          startupProbe:
            httpGet: {path: /healthz, port: monitoring}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: monitoring}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: monitoring}
            periodSeconds: 10
            timeoutSeconds: 5
          # No limit on the processor: throttling would delay cycles.
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: files, mountPath: /etc/selfopt, readOnly: true}
            - {name: secrets, mountPath: /run/selfopt, readOnly: true}
            - {name: journal, mountPath: /var/lib/selfopt}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: files
          configMap: {name: selfopt}
        - name: secrets
          secret: {secretName: selfopt, defaultMode: 288}  # 0440
        - name: scratch
          emptyDir: {sizeLimit: 64Mi}
  volumeClaimTemplates:
    - metadata:
        name: journal
      spec:
        # SQLite needs block storage or a local disk, not NFS.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: selfopt
  labels: {app.kubernetes.io/name: selfopt}
spec:
  clusterIP: None
  # The metrics and the page matter most when the agent is not ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: selfopt}
  ports:
    - {name: monitoring, port: 9464, targetPort: monitoring}
---
# The port has no login, so only the namespace `monitoring` may reach it. Probes and
# `kubectl port-forward` are not affected.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: selfopt
  labels: {app.kubernetes.io/name: selfopt}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: selfopt}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: monitoring}
