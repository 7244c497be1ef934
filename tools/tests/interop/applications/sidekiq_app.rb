# frozen_string_literal: true

# Sidekiq: jobs that run at once, in bulk and later, and one that fails.

require 'sidekiq'
require 'sidekiq/api'

# The redis gem warns of how this Sidekiq calls it.
Redis.silence_deprecations = true
Redis.sadd_returns_boolean = true

# Leaves its result in a list.
class Square
  include Sidekiq::Job

  def perform(number)
    square = Integer(number)**2
    Sidekiq.redis { |redis| redis.rpush('squares', square) }
  end
end

def expect(actual, expected)
  raise "#{actual.inspect} is not #{expected.inspect}" unless actual == expected
end

unless Sidekiq.server?
  Square.set(retry: 0).perform_async('no number')
  Square.perform_async(1)
  Square.perform_bulk([[2], [3], [4]])
  Square.perform_in(1, 5)
  squares = Array.new(5) { Sidekiq.redis { |redis| redis.blpop('squares').last.to_i } }
  expect(squares.sort, [1, 4, 9, 16, 25])
  expect(Sidekiq::DeadSet.new.map(&:args), [['no number']])
  expect(Sidekiq::ProcessSet.new.size, 1)
end
