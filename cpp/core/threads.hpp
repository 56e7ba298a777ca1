// A small thread pool. Each calling thread has its own, so concurrent fits never wait for each
// other, and a child of fork starts a new one.
#pragma once

#include <nanobind/nanobind.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#include "core/simd.hpp"

#if defined(_WIN32)
#include <process.h>
#else
#include <unistd.h>
#endif

class Pool {
  public:
    using Clock = std::chrono::steady_clock;
    using Task = std::function<void(Index task, int worker)>;

    static Pool& mine() {
        thread_local Pool pool;
        return pool;
    }

    ~Pool() {
        if (!shared_ || process_ != getpid()) return;
        std::lock_guard<std::mutex> lock(shared_->mutex);
        shared_->closed = true;
        shared_->wake.notify_all();
    }

    // Runs body(task, worker) for each task < count, with worker < threads. Needs the GIL released.
    void run(int threads, Index count, const Task& body) {
        if (threads == 1 || count <= 1) {
            for (Index task = 0; task < count && !(task % 16 == 1 && cancelled()); ++task)
                body(task, 0);
            return;
        }
        const auto job = std::make_shared<Job>(body, count, threads);
        announce(job);
        job->work(0);
        for (const auto since = Clock::now(); job->finished < count;) {
            job->poll_signals();
            if (Clock::now() - since < kSpin) std::this_thread::yield();
            else std::this_thread::sleep_for(std::chrono::microseconds(50));
        }
        if (job->error) std::rethrow_exception(job->error);
    }

    // A Python function that may end long work as Ctrl-C does, by raising an exception.
    static inline nanobind::handle check_in;

    // Long work asks this now and then, and returns if it says so: Ctrl-C, a deadline, or a failed
    // task. Outside a job of several threads, the first two throw.
    static bool cancelled() {
        if (!current()) return throw_on_signal(), false;
        if (is_caller()) current()->poll_signals();
        return current()->failed;
    }

  private:
    // Workers stay awake through the Python between two kernels: waking an idle core can take
    // longer than a pass, above all in a virtual machine.
    static constexpr std::chrono::milliseconds kSpin{10};

    static void throw_on_signal() {
        thread_local Clock::time_point polled = Clock::now();
        if (Clock::now() - polled < std::chrono::milliseconds(100)) return;
        nanobind::gil_scoped_acquire gil;
        polled = Clock::now();
        if (PyErr_CheckSignals()) throw nanobind::python_error();
        if (check_in) check_in();
    }

    struct Job {
        Job(const Task& body, Index count, int threads)
            : body(body), count(count), threads(threads) {}

        void work(int worker) {
            current() = this;
            is_caller() = worker == 0;
            for (Index task; (task = next++) < count; ++finished) {
                try {
                    if (!cancelled()) body(task, worker);
                } catch (...) {
                    fail(std::current_exception());
                }
            }
            current() = nullptr;
        }

        void poll_signals() {
            try {
                if (!failed) throw_on_signal();
            } catch (...) {
                fail(std::current_exception());
            }
        }

        void fail(std::exception_ptr cause) {
            if (!failed.exchange(true)) error = cause;
        }

        const Task& body;
        const Index count;
        const int threads;
        std::atomic<Index> next{0}, finished{0};
        std::atomic<bool> failed{false};
        std::exception_ptr error;
    };

    struct Shared {
        std::mutex mutex;
        std::condition_variable wake;
        std::weak_ptr<Job> job;
        std::atomic<Index> announced{0};
        bool closed = false;
    };

    static Job*& current() {
        thread_local Job* job = nullptr;
        return job;
    }

    static bool& is_caller() {
        thread_local bool caller = false;
        return caller;
    }

    void announce(const std::shared_ptr<Job>& job) {
        if (!shared_ || process_ != getpid()) {
            // After fork the workers are gone; their references keep the old state from being
            // freed.
            shared_ = std::make_shared<Shared>();
            process_ = getpid();
            workers_ = 1;
        }
        for (; workers_ < job->threads; ++workers_) std::thread(serve, shared_, workers_).detach();
        std::lock_guard<std::mutex> lock(shared_->mutex);
        shared_->job = job;
        ++shared_->announced;
        shared_->wake.notify_all();
    }

    static void serve(std::shared_ptr<Shared> shared, int worker) {
        [[maybe_unused]] const NoSubnormals flushing;
        for (Index seen = 0;;) {
            const auto since = Clock::now();
            while (shared->announced == seen && Clock::now() - since < kSpin)
                std::this_thread::yield();
            std::unique_lock<std::mutex> lock(shared->mutex);
            shared->wake.wait(lock, [&] { return shared->closed || shared->announced != seen; });
            if (shared->closed) return;
            seen = shared->announced;
            const auto job = shared->job.lock();
            lock.unlock();
            if (job && worker < job->threads) job->work(worker);
        }
    }

    std::shared_ptr<Shared> shared_;
    int process_ = 0, workers_ = 1;
};

// As many of `threads` as `work`, in multiply-adds, can keep busy.
inline int threads_for(double work, int threads) {
    return int(std::clamp(work / 1e5, 1.0, double(threads)));
}

inline void parallel_tasks(int threads, Index count, const Pool::Task& body) {
    Pool::mine().run(threads, count, body);
}

// Runs body(begin, end, part) on `parts` equal ranges. The split depends on `parts` alone, so sums
// kept per part give the same bits on every run.
template <class Body>
void parallel_ranges(int parts, Index size, Body body) {
    const auto task = [&](Index part, int) {
        body(size * part / parts, size * (part + 1) / parts, int(part));
    };
    parallel_tasks(parts, parts, std::cref(task));
}

// The `count` sums that body(begin, end, sums) adds up over such ranges.
template <class Body>
std::vector<double> sum_over_ranges(int parts, Index size, Index count, Body body) {
    std::vector<std::vector<double>> sums(std::min<Index>(parts, size));
    parallel_ranges(int(sums.size()), size, [&](Index begin, Index end, int part) {
        sums[part].resize(count);
        body(begin, end, sums[part].data());
    });
    for (std::size_t part = 1; part < sums.size(); ++part)
        axpy(sums[0].data(), 1.0, sums[part].data(), count);
    return std::move(sums[0]);
}
