# Three servers in one cluster. Set the image and SNOWFLAKED_ZOOKEEPER, and create the Secret first.
# See docs/deployment.md.

# Clients call this one. It leads to ready pods only.
apiVersion: v1
kind: Service
metadata:
  name: snowflaked
spec:
  selector: {app.kubernetes.io/name: snowflaked}
  ports:
    - {name: thrift, port: 7609, targetPort: thrift}
---
# Gives each pod a stable name, which must also resolve while the pod starts and drains.
apiVersion: v1
kind: Service
metadata:
  name: snowflaked-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: snowflaked}
  ports:
    - {name: thrift, port: 7609, targetPort: thrift}
    - {name: http, port: 9990, targetPort: http}
---
# Node drains take one server at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: snowflaked
spec:
  maxUnavailable: 1
  # Otherwise a ZooKeeper outage that leaves pods unready would block every drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: snowflaked}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: snowflaked
spec:
  serviceName: snowflaked-pods
  replicas: 3
  podManagementPolicy: Parallel # no server needs another to start
  selector:
    matchLabels: {app.kubernetes.io/name: snowflaked}
  template:
    metadata:
      labels: {app.kubernetes.io/name: snowflaked}
    spec:
      enableServiceLinks: false # the Service named snowflaked would set SNOWFLAKED_PORT to a URL
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30 # 20 s above --drain-s
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: snowflaked}
      containers:
        - name: snowflaked
          image: snowflaked:1.2.0
          args:
            - serve
            - --advertise=$(POD_NAME).snowflaked-pods.$(POD_NAMESPACE).svc:7609
            - --drain-s=10 # time for the Service to stop sending new connections
            - --log-format=json
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
            - name: SNOWFLAKED_ZOOKEEPER
              value: zookeeper:2181/snowflaked
            # After the first start, set this to what `snowflaked status` shows. A new pod then cannot create a
            # second cluster in a ZooKeeper that has lost its data.
            - name: SNOWFLAKED_CLUSTER_ID
              value: ""
            - name: SNOWFLAKED_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: snowflaked, key: admin-token}
            - name: SNOWFLAKED_ZOOKEEPER_AUTH
              valueFrom:
                secretKeyRef: {name: snowflaked, key: zookeeper-auth, optional: true}
          ports:
            - {name: thrift, containerPort: 7609}
            - {name: http, containerPort: 9990}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 60
          # Never /readyz: a restart does not fix a clock or ZooKeeper.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          resources: # no CPU limit: throttling stalls every caller at once
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/snowflaked}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp # for SQLite's temporary files
          emptyDir: {sizeLimit: 256Mi}
  # With its name and its volume, a pod resumes its slot after a crash, even while ZooKeeper is down.
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi} # twice --ledger-max-mb
