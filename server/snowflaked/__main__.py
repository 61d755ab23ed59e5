from snowflaked.cli import main

main()
