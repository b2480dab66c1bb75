from phflow.cli import main

raise SystemExit(main())
