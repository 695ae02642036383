.PHONY: demo test bench suites

NODE_BIN = target/clients/node_modules/.bin

demo:
	@scripts/install-tools build
	cargo run --locked -- demo

test:
	@scripts/install-tools build clients
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/fuzz_targets/*.rs
	cargo clippy --locked --all-targets -- -D warnings
	target/clients/python/bin/ruff check --no-cache tests/clients tests/suites
	node --check tests/clients/with_node.cjs
	$(NODE_BIN)/eslint --config scripts/eslint.config.mjs src/inspect/report/report.js
	$(NODE_BIN)/tsc --noEmit --allowJs --checkJs --strict --target es2022 src/inspect/report/report.js
	shellcheck scripts/install-tools scripts/fuzz scripts/soak .ci/run
	cargo test --locked

bench:
	@scripts/install-tools build bench
	cargo bench --locked --bench library --bench versus

suites:
	@scripts/install-tools build
	cargo build --locked --release
	tests/suites/run.py --rowgate target/release/rowgate $(SUITE)
