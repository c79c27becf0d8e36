-- Sends ready-made requests in random order, and counts the replies that are right.
-- Arguments: a file of NUL-ended requests, a seed, text that a reply must have, text that it must
-- not have, and what fills each request's run of tildes: nothing, "uuid", or an index's bound.
-- A sixth argument is a request that settles a hold. It is sent for each hold that a reply gives,
-- and only its replies are counted.

local random, format, find = math.random, string.format, string.find
local heads, tails, count = {}, {}, 0
local marker, forbidden, fill
local settle_head, settle_tail
local open_holds = {}

-- Globals, since `done` can read nothing else of a thread.
right, wrong, first_wrong, cpu_before = 0, 0, "", 0

local function uuid()
  local function half() return random(0, 0xffff) end
  return format("%04x%04x-%04x-%04x-%04x-%04x%04x%04x",
    half(), half(), half(), half(), half(), half(), half(), half())
end

function init(args)
  math.randomseed(tonumber(args[2]))
  marker, forbidden = args[3], args[4]
  local bound = tonumber(args[5])
  if bound then
    fill = function() return format("%08d", random(0, bound - 1)) end
  elseif args[5] == "uuid" then
    fill = uuid
  end

  if args[6] then settle_head, settle_tail = args[6]:match("^([^~]*)~+(.*)$") end

  local file = assert(io.open(args[1], "rb"))
  for text in file:read("*a"):gmatch("%Z+") do
    count = count + 1
    if fill then
      heads[count], tails[count] = text:match("^([^~]*)~+(.*)$")
    else
      heads[count] = text
    end
  end
  file:close()
  cpu_before = os.clock()
end

function request()
  local hold = settle_head and table.remove(open_holds)
  if hold then return settle_head .. hold .. settle_tail end
  local index = random(count)
  return fill and heads[index] .. fill() .. tails[index] or heads[index]
end

function response(status, _, body)
  local is_right = status == 200 and find(body, marker, 1, true)
    and not find(body, forbidden, 1, true)
  if is_right and settle_head and find(body, '"allowed":', 1, true) then
    local hold = body:match('"(hold_[^"]+)"')
    if hold then return table.insert(open_holds, hold) end
    is_right = false
  end
  if is_right then
    right = right + 1
  else
    wrong = wrong + 1
    if wrong == 1 then first_wrong = status .. " " .. body:sub(1, 300):gsub("%s+", " ") end
  end
end

local thread

function setup(only_thread)
  thread = only_thread
end

function done(summary, latency)
  local errors = summary.errors
  print(format("result\t%d\t%d\t%f\t%f\t%f\t%s",
    thread:get("right"),
    thread:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration / 1e6,
    latency:percentile(99) / 1e3,
    os.clock() - thread:get("cpu_before"),
    thread:get("first_wrong")))
end
