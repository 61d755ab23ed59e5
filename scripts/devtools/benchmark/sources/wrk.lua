-- Ends wrk's output with a line of JSON. With the argument `vary`, no request is like the one before.

function init(args)
  if args[1] == "vary" then
    local requests, sent = {}, 0
    for n = 1, 10007 do
      requests[n] = wrk.format(nil, nil, {
        ["Accept"] = "*/*",
        ["User-Agent"] = "wrk",
        ["X-Request-Id"] = tostring(n),
        ["traceparent"] = string.format("00-%032x-%016x-01", n * 7919, n),
      })
    end
    next_request = function()
      sent = sent % #requests + 1
      return requests[sent]
    end
  else
    local same = wrk.format()
    next_request = function() return same end
  end
end

function request()
  return next_request()
end

function done(summary)
  local e = summary.errors
  io.write(string.format('{"per_s": %f, "errors": %d}\n',
    summary.requests / summary.duration * 1e6, e.connect + e.read + e.write + e.status + e.timeout))
end
