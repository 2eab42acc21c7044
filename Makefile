# The front door. Everything but `modules` runs in a cached Debian tree that the first use builds.

ENTER := qemu/enter
KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: all module tools run test test-long bench xfstests lint format modules clean help

all: ## Build build/cse451fs.ko and the tools in build/bin
	@$(ENTER) qemu/build all

module: ## Build only the module
	@$(ENTER) qemu/build module

tools: ## Build only the tools
	@$(ENTER) qemu/build tools

run: all ## Boot a guest, format and mount /dev/sdb, and show it working
	@rm -f build/demo.img && truncate -s 256M build/demo.img
	@qemu/run --disk build/demo.img -- qemu/demo

test: ## Lint, host tests and guest tests; narrow them with PARTS=, FORMATS= and TESTS= (docs/testing.md)
	@tests/run quick

test-long: ## The suites that take minutes to hours; narrow them with PARTS=
	@tests/run long

bench: all ## Compare speed with ext4, XFS, Btrfs and Minix; narrow it with PARTS= (docs/performance.md)
	@tests/bench/run

xfstests: all ## With XFSTESTS=DIR: run that built copy of xfstests in the guest (docs/compatibility.md)
	@tests/xfstests/run

lint: ## Only rustfmt, Clippy and shellcheck
	@PARTS=lint tests/run quick

format: ## Reformat the Rust sources
	@$(ENTER) qemu/build format

modules: ## With KDIR=DIR: the conventional out-of-tree build against your own kernel tree
	@qemu/check-kernel '$(KDIR)'
	$(MAKE) -C '$(KDIR)' M='$(CURDIR)' modules

clean: ## Remove build/ (the cache stays)
	rm -rf build

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-10s %s\n", $$1, $$2 }' Makefile
