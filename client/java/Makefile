# make, then: java -jar .build/example.jar localhost:7609 servers user:42 3
JARS ?= /usr/share/java/thrift.jar /usr/share/java/slf4j-api.jar /usr/share/java/slf4j-nop.jar
JAVAC = javac -J-XX:TieredStopAtLevel=1 -cp $(subst $() ,:,$(JARS) .build/classes) -d .build/classes

.build/example.jar: Example.java Failover.java .build/stubs
	$(JAVAC) Example.java Failover.java
	printf 'Main-Class: Example\nClass-Path: %s\n' '$(JARS)' >.build/manifest
	jar --create --no-compress --file $@ --manifest .build/manifest -C .build/classes .

.build/stubs: ../../idl/snowflake.thrift ../../scripts/stubs
	rm -rf gen-java .build
	../../scripts/stubs java
	$(JAVAC) gen-java/snowflaked/*.java
	touch $@
