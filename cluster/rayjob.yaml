# A study on Kubernetes, for KubeRay 1.6 or later:
#
#   kubectl apply -f cluster/results.yaml -f cluster/rayjob.yaml
#
# Push the image of cluster/Dockerfile where the cluster can pull it, and name it twice below.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: lmpc
spec:
  entrypoint: lmpc run paper -R 1e8 --out /results/paper
  backoffLimit: 2  # a retry resumes from the volume
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # leaves the head's cores to the coordinator
      template:
        spec:
          securityContext:
            fsGroup: 1000
          containers:
            - name: head
              image: lmpc-dist:latest
              resources:
                limits: { cpu: "2", memory: 4Gi }
              volumeMounts:
                - { name: results, mountPath: /results }
          volumes:
            - name: results
              persistentVolumeClaim:
                claimName: lmpc-results
    workerGroupSpecs:
      - groupName: workers
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: lmpc-dist:latest
                resources:
                  limits: { cpu: "8", memory: 8Gi }
