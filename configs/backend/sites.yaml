name: sites
roster: ???
site: ???
key: ${.site}.key
policy: null
timeout: 60
wait: null
