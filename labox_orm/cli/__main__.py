from labox_orm.cli import main

raise SystemExit(main())
