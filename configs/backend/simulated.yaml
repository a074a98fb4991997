name: simulated
timeout: 300
