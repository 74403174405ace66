kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
kubeadmConfigPatches:
  # A changed Secret reaches a pod within this, where the default is a minute.
  - |
    kind: KubeletConfiguration
    syncFrequency: 3s
