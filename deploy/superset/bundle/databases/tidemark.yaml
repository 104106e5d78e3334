database_name: Tidemark
sqlalchemy_uri: clickhousedb://tidemark@clickhouse:8123/rtb
expose_in_sqllab: true
allow_dml: false
extra: {}
uuid: 2ec7851f-58af-5417-b15f-9408f7ca7ffb
version: 1.0.0
