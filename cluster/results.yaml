# The volume that rayjob.yaml writes to. It is apart, so that deleting the job keeps the results.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: lmpc-results
spec:
  accessModes: [ReadWriteOnce]  # only the head writes results
  resources:
    requests:
      storage: 10Gi
