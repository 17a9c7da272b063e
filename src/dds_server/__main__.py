from dds_server.cli import main

main()
