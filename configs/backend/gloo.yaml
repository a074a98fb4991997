name: gloo
processes: 2
timeout: 300
