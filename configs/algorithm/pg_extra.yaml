name: pg_extra
