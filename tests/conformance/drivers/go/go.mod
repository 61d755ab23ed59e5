// The path is below the library's, so that `rate stub` may import its generated code.
module snowflaked.invalid/snowflaked/driver

go 1.19

require (
	github.com/apache/thrift v0.17.0
	snowflaked.invalid/snowflaked v0.0.0
)

replace snowflaked.invalid/snowflaked => ../../../../client/go
