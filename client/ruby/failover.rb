# frozen_string_literal: true

$LOAD_PATH.unshift(File.join(__dir__, 'gen-ruby')) # the stubs require each other by bare name
require 'snowflaked'

# Keeps a connection to one snowflaked server, and moves to the next when that one fails.
#
# It stays with one server, so shuffle the list to spread load. After a connection failure, Unavailable or
# InvalidSystemClock, it tries each other server once, so a call may run twice. The timeout applies to each
# server. Threads may share it, but make a new one after a fork.
class Failover
  FRAMED_BINARY = ->(socket) { Thrift::BinaryProtocol.new(Thrift::FramedTransport.new(socket)) }

  def initialize(servers, timeout_s: 2, dialect: FRAMED_BINARY)
    raise ArgumentError, 'Name a server, as HOST:PORT.' if servers.empty?

    @servers = servers.map { |server| parse(server) }
    @timeout_s = timeout_s
    @dialect = dialect
    @mutex = Mutex.new
  end

  # Yields a client of each server in turn until one answers, so the call must be safe to repeat.
  def call(&block)
    @mutex.synchronize do
      # A kept connection may only have gone stale, so its server gets a second turn.
      turns = @servers.size + (@client ? 1 : 0)
      begin
        attempt(&block)
      rescue StandardError => e
        raise unless another_may_answer?(e)

        warn "#{@servers.first.join(':')} failed: #{e.message}"
        @servers.rotate!
        (turns -= 1).zero? ? raise : retry
      end
    end
  end

  def close
    @mutex.synchronize { disconnect }
  end

  private

  def attempt
    result = yield @client ||= connect
    answered = true
    result
  rescue StandardError => e
    answered = answer?(e) && !another_may_answer?(e) # the connection is still good
    raise
  ensure # not rescue, which Timeout.timeout goes past
    disconnect unless answered # or a late reply could be taken for the next call's
  end

  def connect
    @socket = Thrift::Socket.new(*@servers.first, @timeout_s) # to connect, and for each read and write
    @socket.open
    SnowflakedThrift::Snowflaked::Client.new(@dialect.call(@socket))
  end

  def disconnect
    @socket&.close
    @socket = @client = nil
  end

  # Whether the server sent this error. Thrift makes the other kinds of ApplicationException itself.
  def answer?(error)
    return error.type == Thrift::ApplicationException::INTERNAL_ERROR if error.is_a?(Thrift::ApplicationException)

    error.is_a?(Thrift::Struct)
  end

  def another_may_answer?(error)
    case error
    when Thrift::ApplicationException # get_id names its error in the message
      error.message.to_s.start_with?('InvalidSystemClock', 'Unavailable')
    when SnowflakedThrift::InvalidSystemClock, SnowflakedThrift::Unavailable,
         Thrift::TransportException, Thrift::ProtocolException, SocketError
      true
    end
  end

  def parse(server)
    host, port = server.match(/\A\[?(.+?)\]?:(\d+)\z/)&.captures
    raise ArgumentError, "#{server} is not HOST:PORT." unless port.to_i.between?(1, 65_535)

    [host, port.to_i]
  end
end
