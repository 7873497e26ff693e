# One run under the Dask operator. It needs a ReadWriteMany claim `sdalgcp-study` that holds workflow.toml and its
# inputs, and a secret of keys:
#   ../hosts/make_certificates.sh keys && kubectl create secret generic sdalgcp-tls --from-file keys
# For a store in a bucket, put the AWS_* variables in a secret `sdalgcp-storage`.
# If an image may take over two minutes to pull, give the workflow a longer `timeout` under [cluster].
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: sdalgcp
spec:
  job:
    spec:
      # With OnFailure the pod never counts as failed, so it would restart, and keep the workers, for ever.
      restartPolicy: Never
      # The image runs as user 1000, and a new volume belongs to root.
      securityContext: &user {runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: driver
          image: &image sdalgcp-dask:0.2.0
          command: [sdalgcp, run, /study/workflow.toml, --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          # The operator's own address is one without TLS.
          env: &address
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://sdalgcp-scheduler:8786"}
          envFrom: &credentials
            - secretRef: {name: sdalgcp-storage, optional: true}
          volumeMounts: &mounts
            - {name: study, mountPath: /study}
            - &settings_mount {name: settings, mountPath: /etc/dask}
          resources:
            requests: {cpu: "4", memory: 8Gi}
      volumes: &volumes
        - name: study
          persistentVolumeClaim: {claimName: sdalgcp-study}
        - &settings
          name: settings
          projected:
            sources: [{configMap: {name: sdalgcp-dask}}, {secret: {name: sdalgcp-tls}}]
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --no-dashboard]
              env: *address
              envFrom: *credentials
              volumeMounts: *mounts
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
          volumes: *volumes
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --protocol, tls, --no-dashboard]
              volumeMounts: [*settings_mount]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
          volumes: [*settings]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: sdalgcp
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# Whoever reaches a scheduler can run code on it, so it answers only to those who hold the keys.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sdalgcp-dask
data:
  distributed.yaml: |
    distributed:
      comm:
        require-encryption: true
        tls:
          ca-file: /etc/dask/ca.pem
          client: &keys {cert: /etc/dask/node.pem, key: /etc/dask/node.key}
          scheduler: *keys
          worker: *keys
      scheduler:
        # Eviction kills workers through no fault of the task that they hold.
        allowed-failures: 6
        http: {routes: [distributed.http.health]}
      worker:
        http: {routes: []}
---
# Only this run's pods and the operator may connect. Some networks accept a policy and ignore it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sdalgcp
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: sdalgcp
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: sdalgcp
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
