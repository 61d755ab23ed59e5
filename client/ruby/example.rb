# frozen_string_literal: true

# Gets an ID and a batch from snowflaked, and looks up a key.

require_relative 'failover'

USAGE = 'Usage: example HOST:PORT[,...] RING KEY COUNT [unframed] [compact|nonstrict] [multiplexed]'
WORDS = %w[unframed compact nonstrict multiplexed].freeze
USERAGENT = 'example-ruby'

def dialect(words)
  lambda do |socket|
    transport = (words.include?('unframed') ? Thrift::BufferedTransport : Thrift::FramedTransport).new(socket)
    strict = !words.include?('nonstrict')
    protocol = Thrift::BinaryProtocol.new(transport, strict, strict)
    protocol = Thrift::CompactProtocol.new(transport) if words.include?('compact')
    words.include?('multiplexed') ? Thrift::MultiplexedProtocol.new(protocol, 'Snowflaked') : protocol
  end
end

def stop(status, message)
  warn message
  exit status
end

addresses, ring, key, count, *words = ARGV.map { |argument| argument.dup.force_encoding('UTF-8') }
stop 2, USAGE unless count&.match?(/\A\d{1,9}\z/) && (words - WORDS).empty?

begin
  servers = Failover.new(addresses.split(','), timeout_s: 2, dialect: dialect(words))

  id = servers.call { |client| client.get_id(USERAGENT) }
  puts "id #{id}"

  ids = servers.call { |client| client.get_ids(USERAGENT, count.to_i) }
  puts "ids #{ids.join(' ')}"

  owner = servers.call { |client| client.lookup(ring, key) }
  puts "owner #{owner}"
rescue SnowflakedThrift::NotFound => e
  stop 1, "Not found: #{e.message}"
rescue Thrift::Exception, SocketError, ArgumentError => e
  stop 2, "Error: #{e.message}"
ensure
  servers&.close
end
