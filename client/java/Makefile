# make          the library, and the example: java -jar .build/example.jar localhost:7609 servers user:42 3
# make check    formatter check, linter and unit tests
# make format   formats the sources
# make driver   the program that tests/conformance runs
#
# Maven uses Debian's packages here. To build from Maven Central, run `mvn install`.
JARS ?= /usr/share/java/thrift.jar /usr/share/java/slf4j-api.jar /usr/share/java/slf4j-nop.jar
SHORT_RUN = -XX:TieredStopAtLevel=1 -XX:+UseSerialGC
MVN = MAVEN_OPTS='$(SHORT_RUN)' mvn --batch-mode --no-transfer-progress --settings tools/debian-settings.xml \
  -Dorg.slf4j.simpleLogger.defaultLogLevel=warn -Dmaven.repo.local=.build/repository -Dmaven.compiler.failOnWarning
LIBRARY = .build/snowflaked-client-1.2.0.jar
DRIVER = $(wildcard ../../tests/conformance/drivers/java/*.java)
EXAMPLE = Example.java PlainStub.java
MAIN = $(shell find src/main -name '*.java')
SOURCES = $(shell find src -name '*.java') $(EXAMPLE) $(DRIVER) ../../scripts/devtools/benchmark/sources/RingRace.java
PRETTIER = .build/tools/node_modules/.bin/prettier --print-width 110 \
  --plugin ./.build/tools/node_modules/prettier-plugin-java/dist/index.mjs

.PHONY: all check format driver
ifndef LOCKED
# Two builds at once would write the same files, so they take turns.
all check format driver:
	@mkdir -p .build && flock .build/lock $(MAKE) --no-print-directory LOCKED=1 $@
else
all: .build/example.jar
check: .build/formatted .build/linted .build/tested
driver: .build/driver
format: .build/tools/installed
	@$(PRETTIER) --log-level warn --write $(SOURCES)
endif

# A file is renamed into place, so that a program which is running keeps the old one.
$(LIBRARY): pom.xml ../../idl/snowflake.thrift $(MAIN)
	$(MVN) -Dmaven.test.skip package
	cp .build/target/$(@F) $@.new && mv $@.new $@

# $(call program,MAIN CLASS): a runnable jar of the rule's Java files.
define program
	rm -rf $@.classes
	javac $(addprefix -J,$(SHORT_RUN)) --release 11 -encoding UTF-8 -Xlint:all,-path -Werror \
	  -cp $(subst $() ,:,$(JARS) $(LIBRARY)) -d $@.classes $(filter %.java,$^)
	printf 'Main-Class: %s\nClass-Path: %s\n' $(1) '$(notdir $(LIBRARY)) $(JARS)' >$@.manifest
	jar --create --no-compress --file $@.new --manifest $@.manifest -C $@.classes . && mv $@.new $@
endef

.build/example.jar: $(EXAMPLE) $(LIBRARY)
	$(call program,Example)

.build/driver.jar: $(DRIVER) $(LIBRARY)
	$(call program,Driver)

.build/driver: ../../tests/conformance/drivers/java/driver.sh .build/driver.jar
	install $< $@.new && mv $@.new $@

.build/tools/installed: tools/package.json tools/package-lock.json
	mkdir -p $(@D) && cp $^ $(@D) && cd $(@D) && npm ci --silent --no-audit --no-fund --ignore-scripts
	touch $@

.build/formatted: $(SOURCES) .build/tools/installed
	@$(PRETTIER) --check $(SOURCES) || { echo 'Run: make -C client/java format' >&2; exit 1; }
	touch $@

.build/linted: $(SOURCES) tools/checkstyle.xml
	@JAVA_ARGS='$(SHORT_RUN)' checkstyle -c tools/checkstyle.xml $(SOURCES)
	touch $@

.build/tested: $(shell find src/test -name '*.java') $(LIBRARY)
	$(MVN) -DargLine='$(SHORT_RUN)' test
	touch $@
