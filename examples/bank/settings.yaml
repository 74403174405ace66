# Deadlines long enough for a person who types.
transactions: {idleTimeout: 2m, maxDuration: 10m, drainTimeout: 1s}
twoPhaseCommit: {enabled: true}
collections: {enabled: true}
