from phflow.cli.run import main

raise SystemExit(main())
