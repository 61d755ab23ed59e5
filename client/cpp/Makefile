# make, then: .build/example localhost:7609 servers user:42 3
CXXFLAGS ?= -Wall
COMPILE = $(CXX) -std=c++17 -pthread -Igen-cpp $(CPPFLAGS) $(CXXFLAGS)

.build/example: example.cpp failover.h .build/stubs.o
	$(COMPILE) -o $@ example.cpp .build/stubs.o $(LDFLAGS) -lthrift

# As one unit, so that Thrift's headers are read once.
.build/stubs.o: ../../idl/snowflake.thrift ../../scripts/stubs
	rm -rf gen-cpp
	../../scripts/stubs cpp
	mkdir -p .build
	cat gen-cpp/*.cpp | $(COMPILE) -c -o $@ -x c++ -
