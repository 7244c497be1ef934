.PHONY: build test check fix
ALL_CODE = --workspace --all-features --all-targets --test interop --test namespaces --test packets
TEST = cargo test --workspace --features etcd

build:
	cargo build --release

test:
	$(TEST)

# Changes nothing; this is what CI runs.
check:
	cargo fmt --all --check
	cargo clippy $(ALL_CODE) -- -D warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target --no-default-features -- -D warnings
	$(MAKE) test

fix:
	cargo clippy $(ALL_CODE) --fix --allow-dirty
	cargo fmt --all

# The checks of docs/testing.md that take too long for every test run.
.PHONY: seeds exhaustive mutants fuzz
FUZZ_SECONDS ?= 120

seeds:
	$(KCENSUS) sim --runs 100000

exhaustive:
	$(KCENSUS) sim --exhaustive

mutants:
	cargo test -p kcensus-bench --lib --features mutants sim::tests::mutants -- --nocapture

# Needs cargo-fuzz and a nightly compiler.
fuzz:
	for target in peer_frames rdb rdb_file resp; do \
		cargo +nightly fuzz run --sanitizer none --codegen-units 16 $$target \
			-- -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

# Deploys by docs/operations.md in network namespaces. Needs root, iproute2, nftables and curl.
.PHONY: namespaces packets install-check
namespaces:
	$(TEST) --test namespaces -- --nocapture

# Needs Prometheus's promtool.
.PHONY: alerts
alerts:
	promtool check rules examples/alerts.yml
	promtool test rules tools/tests/alerts.yml

# Real processes on lossy, thin links. Needs root, iproute2 and nftables.
packets:
	$(TEST) --test packets

# Packages the crates, and installs them outside the checkout.
install-check:
	tools/tests/install.sh

# Each prints rows of docs/benchmarks.md. They want an idle machine.
.PHONY: compare bench-rivals bench-overload bench-atomicity bench-expiry bench-planner
KCENSUS ?= cargo run --release --quiet --
UNIFORM = --ycsb a --dist uniform --keys 1000000 --preload

# Takes Valkey from conda-forge, unless there is one on the path. ONLY=A,B chooses comparisons.
VALKEY = $(CURDIR)/target/valkey
compare: export PATH := $(PATH):$(VALKEY)/bin
compare:
	command -v valkey-server || micromamba create --yes --quiet --prefix $(VALKEY) \
		--override-channels --channel conda-forge valkey-server=9.1.0
	cargo run --release --quiet --features etcd -- bench compare $(if $(ONLY),--only $(ONLY)) \
		$(if $(DURATION),--duration $(DURATION))

curve = $(KCENSUS) bench curve aws-nh-7 --memory --protocol kcensus,swiftpaxos,epaxos,pando,multipaxos \
	--warmup 2 --duration 1 --repeat 5 --rates 1000,50000,150000,350000,600000,950000,1600000,2400000 --out results/$(1) $(2)

bench-rivals:
	$(call curve,uniform,$(UNIFORM))
	$(call curve,skewed,--ycsb a)
	$(call curve,partitioned)

bench-overload:
	$(KCENSUS) bench curve aws-nh-7 --memory $(UNIFORM) --rate 1100000 --refine 0 --repeat 5

bench-expiry:
	$(KCENSUS) bench drill expiry aws-nh-7 --memory --keys 1000000 --rate 200 --duration 2

# A row for one load: its mean and p99, the region with the highest mean, and its errors. The fourth
# argument is a longer warm-up.
WINDOW ?= --duration 2 --repeat 5
row = @report=$$($(KCENSUS) bench run aws-nh-7 --memory --order connection --warmup $(or $(4),1.5) $(WINDOW) $(3)) && \
	echo "$$report" | awk -v load='$(1)' -v kind=$(2) '/ errors$$/ { errors = $$(NF - 1) } / in all$$/ { all = $$4 } \
	$$1 == kind && $$2 == "p99," { median_p99 = $$4 } \
	/^[a-z]/ { is_ours = $$1 == kind; if (is_ours) { mean = $$2; p99 = $$5 } } \
	/^  [a-z]/ && is_ours && $$2 > most { most = $$2; region = $$1 } \
	END { printf "| %s | %s | %s | %s in %s | %s |\n", load, mean, median_p99 ? median_p99 : p99, most, region, all ? all : errors }'

bench-atomicity:
	@echo '| load | mean, ms | p99 | highest mean of a region | errors |'
	@echo '|---|--:|--:|--:|--:|'
	$(call row,SET,write,--dist fresh --one-at-a-time)
	$(call row,MSET of 10,write,--dist fresh --one-at-a-time --shape multi)
	$(call row,transaction of 10,write,--dist fresh --one-at-a-time --shape transaction)
	$(call row,script on 10 declared keys,write,--dist fresh --one-at-a-time --shape script,6)
	$(call row,pipeline of 100,write,--dist fresh --one-at-a-time --shape pipeline --width 100 --rate 70)
	$(call row,200 SETs a second on one connection,write,--dist fresh --one-connection --rate 1400)
	$(call row,hot counter of each region,write,--dist own --one-at-a-time --shape counter)
	$(call row,GET,read,--reads 1 --keys 10000 --preload --one-at-a-time)
	$(call row,MGET of 10,read,--reads 1 --keys 10000 --preload --one-at-a-time --shape multi)
	$(call row,transfers among 100 accounts,write,--dist uniform --keys 100 --one-at-a-time --shape transfer --rate 500)
	$(call row,YCSB-A one at a time,write,--ycsb a --one-at-a-time)
	$(call row,YCSB-A on one connection a region,write,--ycsb a --one-connection)

# Real processes under faults, for longer than the tests can take.
.PHONY: chaos bench-durability bench-soak bench-adaptation
KILLS = --faults kill-one,kill-f,kill-all
THREE = aws-nh-7 --first 3 --no-delay

chaos:
	$(KCENSUS) bench chaos aws-nh-7 --first 5 --no-delay --rounds 200 $(KILLS) --tiny-limits
	$(KCENSUS) bench chaos aws-nh-7 --rounds 28
	$(KCENSUS) bench chaos aws-nh-7 --rounds 7 --faults wipe
	$(KCENSUS) bench chaos aws-nh-7 --rounds 24 --memory

bench-durability:
	$(KCENSUS) bench run aws-nh-7 --memory
	$(KCENSUS) bench run aws-nh-7
	$(KCENSUS) bench curve $(THREE) --warmup 1 --duration 3 --rate 100000 --refine 0 --memory
	$(KCENSUS) bench curve $(THREE) --warmup 1 --duration 3 --rate 100000 --refine 0
	$(KCENSUS) bench drill restart $(THREE) --keys 1000000
	$(KCENSUS) bench drill restart $(THREE) --keys 10000000

bench-soak:
	$(KCENSUS) bench drill soak $(THREE) --rate 20000 --duration 300

bench-adaptation:
	$(KCENSUS) bench drill crash aws-nh-7 --memory
	$(KCENSUS) bench drill crash aws-nh-7
	$(KCENSUS) bench drill link aws-nh-7 --memory
	$(KCENSUS) bench drill cold-start aws-nh-7 --memory --duration 20
	$(KCENSUS) bench drill retable aws-nh-7 --memory
	$(KCENSUS) bench drill jitter aws-nh-7 --memory --duration 300
	$(KCENSUS) bench run aws-nh-7 --memory --clients ap-south-1,ap-southeast-1,eu-south-1,us-west-2

# Real packets. Needs root and iproute2.
.PHONY: bench-loss bench-thin
THIN = aws-nh-7 --first 3 --memory --packets --duration 3
FAR = bench/far.csv --memory --packets --duration 3

bench-loss:
	for loss in 0 0.001 0.01; do \
		$(KCENSUS) bench run aws-nh-7 --memory --packets --loss $$loss --warmup 1.5 --duration 3 --repeat 5 || exit; \
	done

bench-thin:
	$(KCENSUS) bench drill large-values $(THIN) --mbit 30 --rate 60
	$(KCENSUS) bench drill large-values $(THIN) --mbit 40 --rate 60
	$(KCENSUS) bench drill pipeline $(FAR) --loss 0.001
	$(KCENSUS) bench drill burst $(FAR)
	$(KCENSUS) bench drill refill aws-nh-7 --first 4 --clients ca-central-1 --memory --packets \
		--duration 3 --mbit 20 --rate 20

.PHONY: interop interop-setup interop-lint
INTEROP_SOURCES := tools/tests/interop/libraries
INTEROP_PROGRAMS := $(wildcard $(addprefix tools/tests/interop/*/*.,py mjs rb)) examples/bullmq/failover.mjs

# Runs real Redis servers, clients, applications and proxies against local clusters.
interop:
	$(TEST) --test interop -- --nocapture

# Moves KEYS keys in from redis-server and out again, and prints each job's time and peak memory.
.PHONY: move
KEYS ?= 1000000
move:
	KCENSUS_MOVE_KEYS=$(KEYS) cargo test --release -p kcensus --test interop keys_move -- --nocapture

# Installs the Python and Node.js libraries that `interop` uses, under target/.
interop-setup:
	python3 -m venv target/interop/venv
	target/interop/venv/bin/pip install --quiet --requirement $(INTEROP_SOURCES)/requirements.txt
	cp $(INTEROP_SOURCES)/package.json target/interop/
	cd target/interop && npm install --no-audit --no-fund --ignore-scripts

interop-lint:
	cp $(INTEROP_PROGRAMS) target/interop/
	cd target/interop && venv/bin/ruff check *.py && venv/bin/ruff format --check *.py
	cd target/interop && venv/bin/mypy --strict *.py
	cd target/interop && npx --no oxlint -- --deny-warnings --no-ignore *.mjs
	cd target/interop && npx --no tsc -- --allowJs --checkJs --noEmit --strict --skipLibCheck \
		--module nodenext --types node *.mjs
	cd target/interop && rubocop --enable-pending-cops --format quiet *.rb

# The baselines' contention tests on many more seeds.
.PHONY: soak-baselines
soak-baselines:
	KCENSUS_BASELINE_SEEDS=20000 cargo test -p kcensus-bench --lib baseline::tests::contention

bench-planner:
	cargo bench -p kcensus-solver --bench planning
