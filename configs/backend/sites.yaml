name: sites
roster: ???
site: ???
key: ${.site}.key
timeout: 60
wait: null
