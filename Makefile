.PHONY: demo test bench

demo:
	@scripts/install-tools build
	cargo run --locked -- demo

test:
	@scripts/install-tools build clients
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	target/clients/python/bin/ruff check --no-cache tests/clients
	node --check tests/clients/with_node.cjs
	shellcheck scripts/* .ci/run
	cargo test --locked

bench:
	cargo bench --locked
