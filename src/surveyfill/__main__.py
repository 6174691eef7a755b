from surveyfill.cli.main import main

raise SystemExit(main())
