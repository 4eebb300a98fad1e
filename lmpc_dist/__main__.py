from lmpc_dist.cli.main import main

main()
