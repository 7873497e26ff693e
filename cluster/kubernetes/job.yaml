# One run under the Dask operator. It needs a ReadWriteMany claim `sdalgcp-study` that holds workflow.toml and its
# inputs. For a store in a bucket, put the AWS_* variables in a secret `sdalgcp-storage`.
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
          command: [sh, -c, 'sdalgcp run /study/workflow.toml --scheduler "$DASK_SCHEDULER_ADDRESS"']
          envFrom: &credentials
            - secretRef: {name: sdalgcp-storage, optional: true}
          volumeMounts: &mounts
            - {name: study, mountPath: /study}
          resources:
            requests: {cpu: "4", memory: 8Gi}
      volumes: &volumes
        - name: study
          persistentVolumeClaim: {claimName: sdalgcp-study}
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
              args: [dask, scheduler, --no-dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: sdalgcp
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# Whoever reaches a scheduler can run code on it, so only this run's pods and the operator may.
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
