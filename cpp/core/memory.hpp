// Aligned scratch memory that lasts for a fit, because fresh pages cost more than a small pass.
#pragma once

#include <mutex>
#include <new>
#include <vector>

#include "core/simd.hpp"

#if defined(__linux__)
#include <sys/mman.h>
#endif

class Buffer {
  public:
    Buffer() = default;
    Buffer(const Buffer&) = delete;
    Buffer(Buffer&& other) noexcept : memory_(other.memory_), bytes_(other.bytes_) {
        other.memory_ = nullptr, other.bytes_ = 0;
    }
    ~Buffer() { release(); }

    // Room for `count` values, of unspecified content.
    template <class T>
    T* reserve(Index count) {
        const std::size_t bytes = std::size_t(round_up(count * Index(sizeof(T)), 128));
        if (bytes > bytes_ || !memory_) {
            const std::size_t room =
                memory_ ? bytes + bytes / 4 : bytes;  // what grew once grows again
            release();
            memory_ = ::operator new(room, kAlignment);
            bytes_ = room;
            ask_for_huge_pages();
        }
        return static_cast<T*>(memory_);
    }

    template <class T>
    T* data() const {
        return static_cast<T*>(memory_);
    }

    template <class T>
    T* zeros(Index count) {
        T* values = reserve<T>(count);
        std::fill_n(values, count, T{});
        return values;
    }

    // Hands a large buffer's pages back until they are next touched, so that a pass and a solve
    // can use the same memory. Each value then stays as it was, or becomes zero.
    void vacate() const {
#if defined(__linux__)
        if (bytes_ >= kLargeBytes) advise(MADV_DONTNEED);
#endif
    }

    void release() {
        ::operator delete(memory_, kAlignment);
        memory_ = nullptr, bytes_ = 0;
    }

  private:
    // Processors fetch cache lines in pairs, and threads must share none.
    static constexpr std::align_val_t kAlignment{128};
    static constexpr std::size_t kLargeBytes = 32 << 20;  // worth more than its fresh pages cost

    // Sparse passes jump all over their weights, which overwhelms the TLB on small pages.
    void ask_for_huge_pages() {
#if defined(MADV_HUGEPAGE)
        if (bytes_ >= 4 << 20) advise(MADV_HUGEPAGE);
#endif
    }

#if defined(__linux__)
    // On the whole pages within the buffer.
    void advise(int advice) const {
        constexpr std::size_t page = 64 << 10;  // the largest in common use
        const std::size_t skip = -reinterpret_cast<std::uintptr_t>(memory_) % page;
        madvise(static_cast<char*>(memory_) + skip, (bytes_ - skip) / page * page, advice);
    }
#endif

    void* memory_ = nullptr;
    std::size_t bytes_ = 0;
};

struct Scratch {
    Buffer sums, scores, rows, spare, squares, leverages, probes, lines, lacking;
};

// The threads and scratch memory of one fit.
struct Workspace {
    explicit Workspace(int threads) : threads(std::max(threads, 1)), scratch(this->threads) {}

    void vacate() const {
        weights.vacate();
        for (const Scratch& s : scratch) s.sums.vacate();
    }

    void release() {
        weights.release(), sampled_rows.release();
        for (Scratch& s : scratch)
            for (Buffer* buffer : {&s.sums, &s.scores, &s.rows, &s.spare, &s.squares, &s.leverages,
                                   &s.probes, &s.lines, &s.lacking})
                buffer->release();
    }

    const int threads;
    std::vector<Scratch> scratch;
    Buffer weights, sampled_rows;
    std::mutex mutex;
};
