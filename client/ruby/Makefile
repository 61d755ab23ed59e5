# make, then: ruby example.rb localhost:7609 servers user:42 3
gen-ruby: ../../idl/snowflake.thrift ../../scripts/stubs
	rm -rf $@
	../../scripts/stubs ruby
